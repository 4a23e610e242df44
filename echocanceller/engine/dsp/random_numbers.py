"""Park and Miller's minimal standard generator, whose whole state is one integer."""

from echocanceller.jit.kernel import kernel

MODULUS = 2**31 - 1


@kernel
def next_seed(seed: int) -> int:
    return seed * 48271 % MODULUS
