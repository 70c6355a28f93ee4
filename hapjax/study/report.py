"""What a run tells its user: progress, and an account of every site."""

import collections
import contextlib
import logging
from collections.abc import Iterable

from tqdm import tqdm

from hapjax.io import output
from hapjax.io.streams import PathLike
from hapjax.panel.sites import Sites

log = logging.getLogger("hapjax")


def progress(label: str, unit: str, total: int | None = None) -> tqdm:
    """A bar on standard error. It shows on a terminal, if the `hapjax` logger is at INFO."""
    hidden = None if log.isEnabledFor(logging.INFO) else True
    return tqdm(desc=label, unit=f" {unit}", total=total, disable=hidden, delay=1, leave=False)


class Account(contextlib.ExitStack):
    """Counts what became of each record, and lists the records in a table if a path is given."""

    def __init__(self, path: PathLike | None = None) -> None:
        super().__init__()
        self.counts: collections.Counter[tuple[str, str, str]] = collections.Counter()
        columns = "file", "contig", "position", "id", "ref", "alt", "outcome", "reason"
        self._write = None if path is None else self.enter_context(output.table(path, columns))

    def add(self, file: str, outcome: str, reason: str, sites: Sites, rows: Iterable[int]) -> None:
        for i in rows:
            self.counts[file, outcome, reason] += 1
            if self._write is not None:
                ref, *alt = sites.alleles[i]
                where = sites.contig, sites.positions[i], sites.ids[i]
                self._write(file, *where, ref, ",".join(alt) or ".", outcome, reason)

    def total(self, file: str, outcome: str) -> int:
        return sum(n for key, n in self.counts.items() if key[:2] == (file, outcome))

    def lines(self) -> list[str]:
        lines = []
        for file in dict.fromkeys(key[0] for key in sorted(self.counts, reverse=True)):
            entries = {key[1:]: n for key, n in self.counts.items() if key[0] == file}
            outcomes = ["matched", "recoded", "dropped"] if file == "target" else []
            outcomes = list(dict.fromkeys([*outcomes, *(outcome for outcome, _ in entries)]))
            totals = ", ".join(f"{self.total(file, outcome):,} {outcome}" for outcome in outcomes)
            lines.append(f"{file.capitalize()} sites: {totals}")
            reasons = sorted((key, n) for key, n in entries.items() if key[1])
            lines += [f"  {n:,} {outcome}: {reason}" for (outcome, reason), n in reasons]
        return lines

    def show(self) -> None:
        for line in self.lines():
            log.info("%s", line)
