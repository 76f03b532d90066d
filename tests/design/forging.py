"""Saved designs edited as a forger would, with the manifest renewed."""

import io
import json
import zipfile

import pandas as pd

from benchmarks.file_fuzzing import repacked


def member(path, name):
    with zipfile.ZipFile(path) as archive:
        return archive.read(name)


def forged(path, *, record=None, details=None, csv=None, target=None):
    """Apply functions that edit the JSON in place, or return other CSV cells."""
    changed = {}
    for name, edit in (("record.json", record), ("details.json", details)):
        if edit is not None:
            tree = json.loads(member(path, name))
            edit(tree)
            changed[name] = json.dumps(tree).encode()
    if csv is not None:
        text = io.BytesIO(member(path, "frame.csv"))
        cells = csv(pd.read_csv(text, dtype=str, keep_default_na=False))
        changed["frame.csv"] = cells.to_csv(index=False, lineterminator="\n").encode()
    target = target or path.with_name("forged.zip")
    target.write_bytes(repacked(path.read_bytes(), changed))
    return target


def saved(design, folder):
    design.save(folder / "design.zip", overwrite=True)
    return folder / "design.zip"


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)), **options)


def through_stata(frame, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)
