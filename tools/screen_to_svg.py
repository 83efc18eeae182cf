"""Turns a terminal screen, as `tmux capture-pane -e` prints it, into SVG."""

import html
import re
import sys

WIDTH, HEIGHT, MARGIN = 9, 20, 12
PLAIN = "#d8dee9"
COLOURS = {1: "#ff7b72", 2: "#7ee787", 3: "#f2cc60", 5: "#d2a8ff", 6: "#79c0ff"}
BLOCKS = "▁▂▃▄▅▆▇█"


def cell(character: str, x: int, y: int, colour: str) -> str:
    """Blocks are drawn, so that they join up in any font."""
    if character not in BLOCKS + "░":
        place = f'x="{x}" y="{y + HEIGHT - 5}" fill="{colour}"'
        return f"<text {place}>{html.escape(character)}</text>"
    height = 2 * (BLOCKS.find(character) + 1) or 16
    box = f'x="{x}" y="{y + HEIGHT - 2 - height}" width="{WIDTH}" height="{height}"'
    return f'<rect {box} fill="{colour}" opacity="{0.25 if character == "░" else 1}"/>'


def main() -> None:
    lines = sys.stdin.buffer.read().decode().rstrip("\n").splitlines()
    size = f'width="{80 * WIDTH + 2 * MARGIN}" height="{len(lines) * HEIGHT + 2 * MARGIN}"'
    print(f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="monospace" font-size="15">')
    print(f'<rect {size} rx="6" fill="#161b22"/>')
    colour = PLAIN
    for row, line in enumerate(lines):
        cells: list[str] = []
        for codes, character in re.findall(r"\x1b\[([\d;]*)m|(.)", line):
            if character:
                x, y = MARGIN + len(cells) * WIDTH, MARGIN + row * HEIGHT
                cells.append("" if character == " " else cell(character, x, y, colour))
            elif chosen := re.fullmatch(r"(?:38;5;|3)([0-7])", codes):
                colour = COLOURS.get(int(chosen[1]), PLAIN)
            elif codes in ("", "0", "39"):
                colour = PLAIN
        print("".join(cells))
    print("</svg>")


if __name__ == "__main__":
    main()
