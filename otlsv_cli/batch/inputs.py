"""Finding, packing and fingerprinting the files that a job reads."""

from dataclasses import dataclass
from pathlib import Path

from otlsv_cli.batch.task import ExoticWork, digest
from otlsv_cli.files.config.load import load_config
from otlsv_cli.files.limits import LARGEST_CONFIG, LARGEST_TABLE
from otlsv_cli.files.text import read_bytes, supplied
from otlsv_cli.version import VERSION


@dataclass(frozen=True)
class Inputs:
    config: Path
    text: bytes  # of the config, kept so that it goes on naming just these tables
    tables: tuple[Path, ...]  # the quotes, and any files of exotics and dividends
    exotics: ExoticWork

    def pack(self) -> dict[str, bytes]:
        """Read the tables now: those of a whole batch may not fit in memory together."""
        tables = {path.as_posix(): read_bytes(path, LARGEST_TABLE) for path in self.tables}
        return tables | {self.config.as_posix(): self.text}


def find_inputs(path: Path) -> Inputs:
    text = read_bytes(path, LARGEST_CONFIG)
    with supplied({path.as_posix(): text}):
        config = load_config(path)
    named = (config.quote_file, config.exotics, config.cash_dividends)
    tables = tuple(file for file in named if isinstance(file, Path))
    work = ExoticWork.MATCH if config.matches_exotics else ExoticWork.PRICE
    return Inputs(path, text, tables, work if config.exotics else ExoticWork.NONE)


def fingerprint(files: dict[str, bytes]) -> str:
    """Paths are left out, so that a rerun from another folder still matches."""
    return digest(" ".join([VERSION, *map(digest, files.values())]).encode())
