"""`echocanceller devices`"""

from typing import Annotated

import typer

from echocanceller.errors import RunError
from echocanceller.ui.terminal.messages import plain


def devices(
    as_json: Annotated[bool, typer.Option("--json", help="Print them as one JSON object.")] = False,
) -> None:
    """List the microphones and speakers."""
    from echocanceller.audio.portaudio.library import alsa_silenced
    from echocanceller.audio.routing.listing import NO_DEVICE_ADVICE, distinct, list_devices
    from echocanceller.ui.terminal.summary import print_json

    with alsa_silenced():
        found = list_devices()
    if not found:
        raise RunError(f"There is no audio device. {NO_DEVICE_ADVICE}")
    groups = {
        f"{way}s": [device for device in found if device.direction == way] for way in ("input", "output")
    }
    if as_json:
        fields = ("number", "name", "api", "channels", "sample_rate", "is_default")
        print_json(
            {way: [{f: getattr(d, f) for f in fields} for d in group] for way, group in groups.items()}
        )
        return
    width = max(len(plain(device.name)) for device in distinct(found))
    for way, group in groups.items():
        print(way.capitalize() + ("" if group else ": none"))
        for device in distinct(group):
            print(
                f"{'*' if device.is_default else ' '}{device.number:3}  {plain(device.name):{width}}  "
                f"{device.channels:2} ch  {device.sample_rate:6} Hz  {device.api}{'  muted' * device.muted}"
            )
    print("* is the default. Name a device by its number, or by words from its name.")
    if other_apis := sorted({device.api for device in found if device.stands_for}):
        print(
            f"To reach one through {' or '.join(other_apis)}, add that to the words. --json lists them all."
        )
