"""Where Windows and macOS keep the permission to use the microphone."""

_ADVICE = {
    "darwin": (
        "Allow your terminal under System Settings > Privacy & Security > Microphone, then restart the "
        "terminal."
    ),
    "win32": (
        'Switch on "Microphone access" and "Let desktop apps access your microphone" under Settings > '
        "Privacy & security > Microphone."
    ),
}


def permission_advice(platform: str) -> str:
    """`platform` is as in `sys.platform`. Empty for a system that has no such permission."""
    return _ADVICE.get(platform, "")
