"""Numbers as spreadsheets write them: with a decimal comma, or with their digits in groups."""

import re
from collections.abc import Iterable

from qroute.support.errors import InputError

_NUMERAL = re.compile(r"([-+]?)([0-9.,][0-9.,'’ \xa0\u202f]*?)((?:[eE][-+]?[0-9]+)?\s*[^0-9\s.,]*)")
_PLAIN = re.compile(r"[0-9]*\.?[0-9]*")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_FORMS = {
    "point": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:[,'’ \xa0\u202f][0-9]{3})+)(?:\.[0-9]*)?"),
    "comma": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:[.'’ \xa0\u202f][0-9]{3})+)(?:,[0-9]*)?"),
}
_ADVICE = "add ,decimal=comma or ,decimal=point to the file's name"


class Numerals:
    """Decides, from all of a file's numbers, whether `1,500` is 1.5 or 1500."""

    def __init__(self, cells: Iterable[str], delimiter: str, decimal: str | None) -> None:
        self._decimal, self._delimiter = decimal, delimiter
        if not decimal:
            digits = (found[2] for cell in set(cells) if (found := _NUMERAL.fullmatch(cell[:80])))
            fitting = (tuple(k for k, form in _FORMS.items() if form.fullmatch(d)) for d in digits)
            shown = {forms[0] for forms in fitting if len(forms) == 1}
            self._decimal = shown.pop() if len(shown) == 1 else "mixed" if shown else None

    def plain(self, cell: str) -> str:
        """The same quantity with a decimal point and no groups."""
        if self._decimal == "point" and _PLAIN.fullmatch(cell):
            return cell
        cell = cell.replace("−", "-")
        if len(cell) > 80 or not (found := _NUMERAL.fullmatch(cell)):
            return cell
        sign, digits, rest = found.groups()
        decimal = self._decimal
        if decimal not in _FORMS:
            usual = "." in digits and self._delimiter != ";" and not decimal
            if _EITHER.fullmatch(digits) and not usual:
                raise InputError(
                    f"{cell!r} may be a decimal or a number in the thousands; {_ADVICE}"
                )
            decimal = "point" if _FORMS["point"].fullmatch(digits) else "comma"
        if not _FORMS[decimal].fullmatch(digits):
            raise InputError(f"{cell!r} is not a number with a decimal {decimal}")
        kept = re.sub(r"[^0-9.]" if decimal == "point" else r"[^0-9,]", "", digits)
        return sign + kept.replace(",", ".") + rest
