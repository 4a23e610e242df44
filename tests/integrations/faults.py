"""Faults to put into our own code."""


def break_method(monkeypatch, owner, name, is_broken=lambda: True):
    """The method raises whenever `is_broken()` is true."""
    method = getattr(owner, name)

    def broken(*arguments, **keywords):
        if is_broken():
            raise ArithmeticError(f"a fault in {name}")
        return method(*arguments, **keywords)

    monkeypatch.setattr(owner, name, broken)
