"""From text to rows of cells: separators, quotes, blank rows and the header."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import dropwhile
from numbers import Integral
from statistics import median_low
from typing import NamedTuple

import pandas as pd

from .._messages import count
from .source import Source, occurrences

WHITESPACE = " "
_HEAD_LINES, _HEAD_CHARACTERS = 60, 2**20
_LONGEST_QUOTE = 1000  # lines
_QUOTED = re.compile(r'"[^"]*"')
_CONTENT = re.compile(r'[^\s,;"\x1a]')
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.I)
_SAMPLE_ID = re.compile(r"id|#?sample[-_. ]?(id|name)", re.I)


def is_sample_id(name: str) -> bool:
    """Whether a column's name says that it holds sample ids."""
    return bool(_SAMPLE_ID.fullmatch(name))


def is_total(name: str) -> bool:
    """Whether a label is what spreadsheets give to a row or column of sums."""
    return bool(_TOTAL.fullmatch(name))


def cell_count(text: str) -> int:
    return occurrences("\t", text) + 1


class Row(NamedTuple):
    """`text` is the unquoted cells joined by tabs; a tab within a cell is a NUL.

    Rows of numbers go to the parser in that form, without being split.
    """

    line: int
    text: str
    raw: str

    def cells(self) -> list[str]:
        return [cell.replace("\0", "\t").strip() for cell in self.text.split("\t")]

    def filled_cells(self) -> list[str]:
        return self.cells()[: self.filled]

    def split_label(self) -> tuple[str, str]:
        label, _, body = self.text.partition("\t")
        return label.replace("\0", "\t").strip(), body

    @property
    def filled(self) -> int:
        """The number of cells, less empty ones at the end."""
        return cell_count(self.text.rstrip())

    @property
    def is_comment(self) -> bool:
        return self.text.lstrip(" ").startswith("#")


class Table:
    """A delimited text file, whose first rows are `head`."""

    def __init__(self, source: Source, sep: str | None, skiprows: int | None) -> None:
        if sep == r"\s+":
            sep = WHITESPACE
        if sep is not None and (not isinstance(sep, str) or len(sep) != 1):
            raise ValueError(
                f"sep={sep!r} must be one character; ' ' means any run of white space."
            )
        if skiprows is not None and not (
            isinstance(skiprows, Integral) and skiprows >= 0
        ):
            raise ValueError(f"skiprows={skiprows!r} must be a number of lines.")
        self.source = source
        self.skiprows = skiprows
        self._skip = skiprows or 0
        lines = self._first_lines()
        if lines and (hint := re.match(r'"?sep=(.)', lines[0][1])):  # Excel's
            self._skip = lines.pop(0)[0]
            sep = sep or hint[1]
        if not lines:
            raise source.error("the file is empty. Check the step that wrote it.")
        self.sep = sep or _guess_separator([text for _, text in lines])
        edge = r"\s" if self.sep == WHITESPACE else re.escape(self.sep)
        self._plain_label = re.compile(rf'"([^"\t]*)"(?={edge})')
        self._closed_quote = re.compile(
            rf'(?:^|(?<={edge})) *"(?:[^"]|"")*"(?!")', re.S
        )
        self._open_quote = re.compile(rf'(?:^|{edge}) *"')
        self.head = []
        for row in self.rows():
            self.head.append(row)
            if row.line >= lines[-1][0]:
                break
        if not self.head:
            raise source.error("the file has no data. Check the step that wrote it.")

    def _first_lines(self) -> list[tuple[int, str]]:
        lines: list[tuple[int, str]] = []
        characters = data = 0
        for number, text in self.source.lines():
            if number > self._skip and _has_content(text):
                lines.append((number, text))
                characters += len(text)
                data += not text.startswith("#")
                enough = characters > _HEAD_CHARACTERS and len(lines) >= 8
                if enough or data == _HEAD_LINES:
                    break
        return lines

    def rows(self, after: int = 0) -> Iterator[Row]:
        """The rows that are not blank, below line `after`."""
        after = max(after, self._skip)
        return self.split(dropwhile(lambda x: x[0] <= after, self.source.lines()))

    def split(self, lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
        lines = iter(lines)
        for number, raw in lines:
            if not _has_content(raw):
                continue
            if '"' not in raw or raw.startswith("# "):
                text = self._tabbed(raw)
            elif (label := self._plain_label.match(raw)) and raw.count('"') == 2:
                text = label[1] + self._tabbed("_" + raw[label.end() :])[1:]
            else:
                raw = self._close_quotes(number, raw, lines)
                text = self._unquoted(number, raw)
            if text and not text.isspace():
                yield Row(number, text, raw)

    def _tabbed(self, raw: str) -> str:
        if self.sep == "\t":
            return raw
        if self.sep == WHITESPACE:
            return "\t".join(raw.split())
        return raw.replace("\t", "\0").replace(self.sep, "\t")

    def _close_quotes(
        self, number: int, raw: str, lines: Iterator[tuple[int, str]]
    ) -> str:
        """Take in further lines while a quoted cell is open."""
        for _ in range(_LONGEST_QUOTE):
            if not self._open_quote.search(self._closed_quote.sub("_", raw)):
                return raw
            following = next(lines, None)
            if following is None or len(raw) > _HEAD_CHARACTERS:
                break
            raw += "\n" + following[1]
        raise self.source.error(
            "a quote opens and is never closed. The file is cut short, or the quote "
            "is stray and should be removed.",
            number,
        )

    def _unquoted(self, number: int, raw: str) -> str:
        if self.sep == WHITESPACE:
            raw = raw.replace("\t", " ").strip()
        # R's write.table escapes a quote with a backslash; a path may end in one.
        raw = re.sub(rf'\\"(?!$|{re.escape(self.sep)})', '""', raw)
        # A stray quote would otherwise swallow the rows below it without a sign.
        reader = csv.reader(
            [raw], delimiter=self.sep, skipinitialspace=True, strict="\n" in raw
        )
        try:
            return "\t".join(cell.replace("\t", "\0") for cell in next(reader))
        except csv.Error as cause:
            raise self.source.error(
                f"the quotes do not pair up ({cause}). Remove the stray one.", number
            ) from cause

    def header(self, is_known: Callable[[Row], bool]) -> Row:
        """The first row below any title, preferring one that `is_known`."""
        if self.skiprows is not None and not self.head[0].raw.startswith("# "):
            return self.head[0]
        rows = [row for row in self.head if not row.is_comment] or self.head
        width = median_low(row.filled for row in rows[len(rows) // 2 :])
        titles = 0
        for k, row in enumerate(self.head):
            if row.filled >= width - 1 and is_known(row):
                return row
            if row.is_comment:
                if row.filled >= max(width, 2) and not re.match(
                    r"#(q2:|[\s#])", row.raw
                ):
                    return self._known_below(k, is_known) or row
                continue
            below = self.head[k + 1 : k + 2]
            apart = bool(below) and below[0].line > row.line + 1
            narrow = row.filled < width and (row.filled <= 2 or apart)
            if not narrow or self._is_short_header(row, width, titles, apart):
                return self._known_below(k, is_known) or row
            titles += 1
        return rows[0]

    def _known_below(self, k: int, is_known: Callable[[Row], bool]) -> Row | None:
        """A known header under a title that looks as wide as the table."""
        for row in self.head[k + 1 : k + 4]:
            if is_known(row) and row.filled >= self.head[k].filled:
                return row
        return None

    def _is_short_header(self, row: Row, width: int, titles: int, apart: bool) -> bool:
        """Whether the row is a header as R's write.table writes it, one cell short."""
        if row.filled != width - 1:
            return False
        if row.filled > 2:
            return True
        quoted = row.raw.startswith('"') or self.sep == WHITESPACE
        below = [r for r in self.head if r.line > row.line][:1]
        heads_data = bool(below) and below[0].filled == width
        if not heads_data or titles or apart:
            return False
        # Otherwise a title, unless no other row could be the header.
        return quoted or any(re.fullmatch(r"[-\d.,]+", c) for c in below[0].cells()[1:])

    def column_names(self, header: Row) -> list[str]:
        """The header's cells, with the corner that R's write.table leaves out."""
        names = header.filled_cells()
        below = [r for r in self.head if r.line > header.line and not r.is_comment]
        longer = sum(row.filled == len(names) + 1 for row in below)
        stored = cell_count(header.text)
        # Rows that end in a missing value are still one cell longer than the header.
        all_longer = all(cell_count(row.text) == stored + 1 for row in below)
        if longer and all_longer and names[0] and not is_sample_id(names[0]):
            return ["", *names]
        return names

    def ragged(self, line: int, found: int, expected: int, noun: str) -> ValueError:
        cause = (
            "The file is cut short, or a value is missing"
            if found < expected
            else "A cell holds an unquoted separator, or the header is incomplete"
        )
        return self.source.error(
            f"found {count(found, noun)} where {expected:,} should be. {cause}. If the "
            f"separator is not {self.sep!r}, pass sep=; to skip a title, skiprows=.",
            line,
        )


def unique_ids(
    source: Source, ids: Sequence[str], lines: Sequence[int] | int, noun: str = "id"
) -> pd.Index:
    """An index of `ids`, none of which may be empty or repeated."""
    seen: dict[str, int] = {}
    for k, name in enumerate(ids):
        line = lines if isinstance(lines, int) else lines[k]
        if name == "":
            raise source.error(
                f"an empty {noun}. Fill it in, or pass skiprows= if this line is not "
                "part of the table.",
                line,
            )
        if name in seen:
            also = f" (also on line {seen[name]})" if seen[name] != line else ""
            raise source.error(
                f"duplicate {noun} {name!r}{also}. Rename or remove one of them.", line
            )
        seen[name] = line
    return pd.Index(ids)


def _has_content(text: str) -> bool:
    return bool(_CONTENT.search(text)) and not text.startswith("```")


def _guess_separator(lines: list[str]) -> str:
    data = [line for line in lines if not line.startswith("#")] or lines
    headers = [line for line in lines if re.match(r"#(?![\s#])", line)][-1:]
    lines = [_QUOTED.sub("_", line) for line in headers + data]
    body = lines[len(lines) // 2 :]

    def is_common(sep: str) -> bool:
        return 2 * sum(sep in line.strip() for line in body) >= len(body)

    def regularity(sep: str) -> int:
        counts = Counter(line.count(sep) for line in lines if sep in line)
        most = max(counts.values(), default=0)
        return counts.total() + (most if 2 * most > len(lines) else 0)

    def commas_are_decimal(sep: str | None) -> bool:
        rows = [line.split(sep, 50)[:50] for line in body]
        return all(
            len(row) > 1 and _DECIMAL_COMMA.fullmatch(cell.strip())
            for row in rows
            for cell in row
            if "," in cell
        )

    candidates = [sep for sep in "\t;," if is_common(sep)]
    if "\t" in candidates:
        return "\t"
    if ";" in candidates and commas_are_decimal(";"):
        return ";"
    if candidates in ([], [","]) and is_common(" ") and commas_are_decimal(None):
        return WHITESPACE
    if candidates:
        best = max(candidates, key=regularity)
        # Lineages have semicolons whatever the separator, but their header has none.
        return best if best == "," or 0 < regularity(best) >= len(lines) else WHITESPACE
    # Short rows, or one column: only the header shows the separator.
    for sep in "\t;,":
        if any(sep in line for line in lines):
            return sep
    return WHITESPACE if is_common(" ") else "\t"
