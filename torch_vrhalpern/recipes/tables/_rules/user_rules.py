"""The kinds and rules that a user asks for. A column's name may hold any character, so names are matched whole."""

import re
from collections.abc import Sequence

from ...._runtime import checks
from ..._data.text.strings import listed
from .._columns.kinds import Kind
from .._reading.sheet import Sheet
from .finding import RuleFinder
from .rules import Product, Rule

ASKED_KINDS = ("category", "number", "time", "id", "text", "personal")
_SYNONYMS = {"flag": "category", "code": "category", "constant": "category", "date": "time"}
_EXAMPLES = "total = fare + tip, total = price * count, city = f(zip) or end >= start"


def asked_kinds(text: str | None, sheet: Sheet) -> dict[int, str]:
    """From zip=category,age=number."""
    kinds = {}
    for entry in filter(str.strip, re.findall(r".*?=[^=,]*(?:,|$)|.+", text or "")):
        name, _, word = entry.removesuffix(",").rpartition("=")
        word = _SYNONYMS.get(word.strip().lower(), word.strip().lower())
        if not name or word not in ASKED_KINDS:
            hint = checks.suggestion(word, ASKED_KINDS)
            sheet.problems.append(f"--kinds has {entry!r}.{hint} Write COLUMN=KIND, with one of {listed(ASKED_KINDS)}.")
        elif (number := sheet.find("--kinds", name)) is not None:
            kinds[number] = word
    return kinds


def named_columns(flag: str, text: str | None, names: Sequence[str], problems: list[str]) -> list[int]:
    """From "all", or from names with commas between."""
    if text == "all" and text not in names:
        return list(range(len(names)))
    shape, columns = _read(text or "", names)
    if not re.fullmatch(r"(#(,#)*)?", shape):
        problems.append(f"{flag} has {text!r}. Give all, or some of {listed(names, 40)}, with commas between.")
    return columns


def _read(text: str, names: Sequence[str]) -> tuple[str, list[int]]:
    """The text without spaces and with # for each column, and those columns."""
    known = {name.strip(): number for number, name in enumerate(names) if name.strip()}
    either = "|".join(map(re.escape, sorted(known, key=len, reverse=True))) or "(?!)"
    pattern = re.compile(rf"(?<!\w)(?!f\()({either})(?!\w)")
    return re.sub(r"\s", "", pattern.sub("#", text)), [known[name] for name in pattern.findall(text)]


def add_rules(text: str | None, finder: RuleFinder, columns: Sequence[Kind], sheet: Sheet) -> None:
    """Such a rule holds in the samples also if some of the data breaks it."""
    for entry in filter(None, map(str.strip, (text or "").split(";"))):
        shape, numbers = _read(entry, [column.name for column in columns])
        is_function = shape == "#=f(#)"
        if not re.fullmatch(r"#=f\(#\)|#[<>]=#|#=-?#([-+]#)*|#=#(\*#)+", shape) or len(set(numbers)) != shape.count(
            "#"
        ):
            names = listed((column.name for column in columns), 40)
            sheet.problems.append(f"the rule {entry!r} cannot be read. Write it like {_EXAMPLES}, with {names}.")
        elif wrong := [columns[n].name for n in numbers if not _can_be_in_a_rule(columns[n], is_function)]:
            sheet.problems.append(
                f"the rule {entry!r} cannot be applied to {listed(wrong)}. Set its kind with --kinds."
            )
        elif (rule := _added(shape, numbers, finder, columns)) is None:
            sheet.problems.append(f"the rule {entry!r} sets a column twice, or in a circle. Leave one rule out.")
        elif count := finder.count_against(rule):
            if 2 * count > len(sheet.rows):
                sheet.problems.append(f"the rule {entry!r} fails in {count:,} rows, which is most. Correct it.")
            sheet.notes.append(f"{count:,} rows of the data break the rule {entry!r}. No sample will.")


def _can_be_in_a_rule(column: Kind, is_function: bool) -> bool:
    return not column.is_made_anew and (is_function or hasattr(column.form, "digits"))


def _added(shape: str, numbers: list[int], finder: RuleFinder, columns: Sequence[Kind]) -> Rule | None:
    target, *sources = numbers[::-1] if "<" in shape else numbers
    if "<" in shape or ">" in shape:
        position = len(finder.rules)
        return finder.rules[position] if finder.add_order(target, sources[0], is_asked_for=True) else None
    rule: Rule
    if "f" in shape:
        rule = finder.function_of(target, sources[0])
    elif "*" in shape:
        rule = Product(target, sources, columns[target].digits)
    else:
        rule, _ = finder.sum_of(target, sources, [-1.0 if sign == "-" else 1.0 for sign in re.findall(r"(.)#", shape)])
        rule.constant = 0.0
    return rule if finder.add(rule) else None
