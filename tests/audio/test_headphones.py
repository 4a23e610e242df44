import pytest

from echocanceller import InputError
from echocanceller.audio.device import Device
from echocanceller.audio.routing.route import Route

SHARED_JACK = "Comet Lake PCH-LP cAVS Speaker + Headphones"


@pytest.mark.parametrize(
    ("name", "port", "form_factor", "worn"),
    [
        (SHARED_JACK, "[Out] Speaker", "", False),
        (SHARED_JACK, "[Out] Headphones", "", True),
        (SHARED_JACK, "", "", False),
        ("Built-in Audio Analog Stereo", "analog-output-headphones", "internal", True),
        ("Built-in Audio Analog Stereo", "analog-output-speaker", "internal", False),
        ("H390 Analog Stereo", "analog-output-speaker", "headset", True),
        ("JBL Flip 5", "headset-output", "speaker", False),
        ("Speakers/Headphones (Realtek(R) Audio)", "", "", False),
        ("Headphones / Line Out", "", "", False),
        ("Headphones (Bose Home Speaker 300)", "", "", False),
        ("Speakers (Logitech USB Headset)", "", "", True),
        ("Headphones (Realtek(R) Audio)", "", "", True),
        ("External Headphones", "", "", True),
    ],
)
def test_the_voice_may_go_to_the_output_in_use_only_if_that_is_worn(name, port, form_factor, worn):
    mic = Device(0, "Microphone", "input", "API", 1, 48000, True, 0)
    output = Device(1, name, "output", "API", 2, 48000, True, 1, port=port, form_factor=form_factor)
    route = Route(mic, speaker=output, send=output)
    assert output.headphones == worn
    if worn:
        route.check([mic, output])
    else:
        with pytest.raises(InputError, match="howl"):
            route.check([mic, output])
