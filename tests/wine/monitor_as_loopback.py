"""Runs under Wine: the command line, with the speakers' monitor in place of the loopback that Wine lacks."""

from dataclasses import replace

from echocanceller.audio.routing import listing
from echocanceller.cli.app import main

loopbacks = listing.loopbacks
listing.loopbacks = lambda devices: [
    replace(device, name=f"Monitor of {device.loopback_of.name}") for device in loopbacks(devices)
]
main()
