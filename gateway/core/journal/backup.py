"""Copies a data folder while the gateway writes it. The copy is a data folder as a clean stop leaves one. It blocks."""

import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from gateway.core.journal import folder, sample_file
from gateway.core.journal.database import Saved, apply
from gateway.core.journal.recovery import recover
from gateway.core.journal.sample_file import SampleFile
from gateway.core.journal.samples import SampleFolder
from gateway.core.journal.spool import Note, SpoolFile, to_note

_NOT_COPIED = (
    f"{folder.JOURNAL_NAME}*",
    folder.SAMPLES_NAME,
    folder.RESERVE_NAME,
    folder.LOCK_NAME,
    "damaged-*",
    "salvage*",
    "lost+found",
    "support",
    "site-file",
)


def back_up(data_dir: Path, target: Path) -> None:
    """`target` must be empty or absent. Raises DataFolderError, and then leaves nothing that a gateway would open."""
    journal = data_dir / folder.JOURNAL_NAME
    try:
        folder.require_journal(journal)
        if target.resolve().is_relative_to(data_dir.resolve()):
            raise folder.DataFolderError(f"{target} is inside the data folder. Name a folder elsewhere.")
        target.mkdir(mode=0o700, parents=True, exist_ok=True)  # The copy may hold private keys.
        if any(path.name != "lost+found" for path in target.iterdir()):
            raise folder.DataFolderError(f"{target} is not empty. Name a new folder.")
        (unfinished := target / folder.UNFINISHED_BACKUP_NAME).touch()
        folder.sync(target)
        # In this order, every log pointer in the copy has its records, and the samples before them.
        _copy_events(journal, target / folder.JOURNAL_NAME)
        _copy_samples(SampleFolder(journal), SampleFolder(target / folder.JOURNAL_NAME))
        _copy_other_files(data_dir, target)
        for path in target.rglob("*"):
            if path.name != "lost+found":
                folder.sync(path)
        folder.sync(target)
        unfinished.unlink()
        folder.sync(target)
    except (sqlite3.Error, OSError) as error:
        raise folder.DataFolderError(f"cannot back up {data_dir} to {target} ({error})") from None


def _copy_events(journal: Path, copy: Path) -> None:
    # Notes are read first. A spool file goes only once its notes are in the journal, so none can then be missed.
    notes: list[Note] = []
    for file in reversed(SampleFolder(journal).files()):
        if isinstance(file, SpoolFile):
            with suppress(FileNotFoundError):
                notes[:0] = map(to_note, file.read().notes)
    with folder.reading(journal) as db:
        db.execute("VACUUM INTO ?", (str(copy.absolute()),))
    with closing(sqlite3.connect(copy)) as db, db:
        if notes:
            update, progress, _ = recover(Saved.load(db), notes)
            apply(db, update, progress)


def _copy_samples(source: SampleFolder, target: SampleFolder) -> None:
    target.path.mkdir()
    copied = 0
    while True:
        with suppress(FileNotFoundError):  # The file was sealed, merged or dropped: look again.
            for file in source.files():
                if isinstance(file, SampleFile):
                    if file.last > copied:
                        shutil.copyfile(file.path, target.path / file.path.name)
                        copied = file.last
                elif batches := [batch for batch in file.read().batches if batch.seq > copied]:
                    target.replace(sample_file.write(target.draft, batches[0].seq, batches, lambda: None), [])
                    copied = batches[-1].seq
            break
        target.path.stat()  # Raises if it is the target that has gone.
    target.remove_leftovers()


def _copy_other_files(data_dir: Path, target: Path) -> None:
    """Such as certificates, and the Modbus addresses that were given out."""
    for path in data_dir.iterdir():
        if not any(map(path.match, _NOT_COPIED)):
            with suppress(FileNotFoundError):
                (shutil.copytree if path.is_dir() else shutil.copy2)(path, target / path.name)
