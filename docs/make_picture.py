"""Turns a captured terminal into dashboard.png. With `echocanceller demo` running in tmux, at 140 by 45:

tmux capture-pane -e -p -N | python docs/make_picture.py
"""

import sys
from pathlib import Path

import matplotlib
from PIL import Image, ImageDraw, ImageFont
from rich.console import Console
from rich.text import Text

CELL_WIDTH, CELL_HEIGHT, FONT_SIZE, MARGIN = 17, 34, 28, 24
BACKGROUND, FOREGROUND, DIM = (18, 20, 26), (222, 225, 232), (120, 126, 140)
BLOCKS = "▁▂▃▄▅▆▇█"


def main() -> None:
    fonts = Path(matplotlib.get_data_path()) / "fonts" / "ttf"
    regular, bold = (ImageFont.truetype(fonts / f"DejaVuSansMono{x}.ttf", FONT_SIZE) for x in ("", "-Bold"))
    console, lines = Console(), Text.from_ansi(sys.stdin.read().rstrip("\n")).split("\n")
    size = CELL_WIDTH * max(map(len, lines)) + 2 * MARGIN, CELL_HEIGHT * len(lines) + 2 * MARGIN
    image = Image.new("RGB", size, BACKGROUND)
    canvas = ImageDraw.Draw(image)
    for row, line in enumerate(lines):
        for column, character in enumerate(line.plain):
            style = line.get_style_at_offset(console, column)
            left, top = MARGIN + column * CELL_WIDTH, MARGIN + row * CELL_HEIGHT
            right, bottom = left + CELL_WIDTH - 1, top + CELL_HEIGHT - 1
            ink = DIM if style.dim else FOREGROUND
            if style.color and not style.color.is_default:
                ink = style.color.get_truecolor()
            if style.bgcolor and not style.bgcolor.is_default:
                canvas.rectangle((left, top, right, bottom), style.bgcolor.get_truecolor())
            if character in BLOCKS:  # Terminals draw these themselves too, so that they meet.
                height = CELL_HEIGHT * (BLOCKS.index(character) + 1) // 8
                canvas.rectangle((left, bottom + 1 - height, right, bottom), ink)
            else:
                canvas.text((left, top), character, ink, bold if style.bold else regular)
    image.quantize(128, dither=Image.Dither.NONE).save(Path(__file__).with_name("dashboard.png"))


if __name__ == "__main__":
    main()
