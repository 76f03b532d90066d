"""Fuzz the readers of saved designs: the zip, the record and the typed CSV.

Each case spoils one honest file or record, by its own seed. It must then open whole or
raise a library error, as must every later call, within caps on memory and time. A file
that opens with its record untouched must hold the data and the assignment that were
saved, or warn. All data are simulated.

    python benchmarks/file_fuzzing.py [cases for each reader] [first seed]
"""

import copy
import datetime as dt
import hashlib
import io
import json
import random
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

import mtdesign as mt

MEMORY_CAP, SECONDS_A_CASE = 2**29, 20
READERS = ("zip", "record", "details", "csv", "from_record")
# If a formula from a file ever runs, it does no more than set this.
FLAG = "mtdesign_fuzzing_flag"
MARKER = f"__import__('sys').__dict__.setdefault('{FLAG}', 1)"
VALUES = [
    *(None, True, False, 0, 1, -1, 2, 0.5, 10**9, 2**63 - 1, 10**30, 1e308, np.nan),
    *("", "x", "id", "block", "arm", "site", "None", "\0", "\ud800", "x" * 5000),
    *("category", "object", "int8", "bool", "float16", "S999999999", "datetime64[D]"),
    *("(999,999,999)f8", "Sparse[int]", "period[D]", "interval", "match", "bernoulli"),
    *(MARKER, f"I(x + {MARKER})", f"Q({MARKER})", "I(9**9**9)", "I(site * 10**9)"),
    *("bs(x, df=10**9)", "C(x):C(y):C(id)", "*".join("abcdefghijklmnopqrstuvwxyz")),
    *("I(site + site.max())", "C(level, Sum)", "pd.qcut(x, 2)", "visit.dt.day"),
    *([], [[]], [None], [0, 10**9, 1], [[0, 2**63 - 1]] * 2, [MARKER], ["x", "x"]),
    *({}, {"x": None}, {MARKER: 1}, {"names": [None], "range": [0, 10**9, 1]}),
    *({"$tuple": [[]]}, {"$items": [[1, 2]]}, {"$decimal": "1e999999999"}),
    *({"$float": "inf"}, {"$na": None}, {"$timestamp": ["2020", "No/Where"]}),
]
CELLS = ["", "0", "-1", "1e999", "nan", "True", "x", '"', "a,b", "\n", "9" * 30, " 1"]


def baseline(n, start=0):
    rng = np.random.default_rng(start)
    return pd.DataFrame(
        {
            "id": 2**60 + start + np.arange(n),
            "x": rng.normal(size=n),
            "y": rng.normal(size=n).astype("float32"),
            "site": ["None", "01"] * (n // 2) + ["01"] * (n % 2),
            "level": pd.Categorical(rng.choice(["lo", "hi"], n), ["lo", "hi"]),
            "town": start + np.arange(n) // 2,
            "visit": pd.date_range("2026-03-01", periods=n, tz="Africa/Nairobi"),
            "is_old": rng.random(n) < 0.5,
            "odd": ([Decimal("1.5"), "=A1", dt.date(2020, 1, 2), None, 7] * n)[:n],
        }
    )


def honest_designs():
    """Return a design of each kind, as (baseline, frame, record, saved bytes)."""
    data, later = baseline(17), baseline(8, 100)
    shares = {"within": "site", "shares": {"None": [2, 1]}}
    pilot = baseline(20, 500).assign(t=[0, 1] * 10)
    calls = [
        {"match_on": "x + np.abs(y) + level", "caliper": {"x": 3}},
        {"match_on": "x", **shares},
        {"arms": None, "factors": ["f", "g"], "id": None},
        {"cluster": "town", "match_on": "x", "totals": {"b": 4}},
        {"blocks": mt.match(data, "x", within="level"), "leftovers": "unassigned"},
        {"blocks": mt.match_from_pilot(data, "y ~ t + x", pilot)},
    ]
    defaults = {"arms": ["a", "b"], "id": "id", "rng": 1}
    designs = [(data, mt.randomize(data, **defaults | call)) for call in calls]
    designs.append((pd.concat([data, later]), designs[1][1].extend(later, rng=2)))
    with tempfile.TemporaryDirectory() as folder:
        path, found = Path(folder) / "design.zip", []
        for rows, design in designs:
            design.save(path, overwrite=True)
            found.append((rows, design.frame, design.record, path.read_bytes()))
    return found


def repacked(content, changed):
    """Replace some members, and renew the manifest as a forger would."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | changed
    manifest = json.loads(members["manifest.json"])
    for name, member in changed.items():
        digest = hashlib.sha256(member).hexdigest()
        manifest["files"][name] = {"bytes": len(member), "sha256": digest}
    members["manifest.json"] = json.dumps(manifest)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return packed.getvalue()


def places_in(tree):
    """Yield every (container, key) of a JSON value."""
    if isinstance(tree, dict | list):
        for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
            yield tree, key
            yield from places_in(tree[key])


def spoilt_json(tree, rng):
    tree = copy.deepcopy(tree)
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        places = list(places_in(tree))
        (holder, key), (other, its_key) = rng.choice(places), rng.choice(places)
        action = rng.random()
        if action < 0.15:
            del holder[key]
        elif action < 0.3:
            holder[key] = copy.deepcopy(other[its_key])
        elif action < 0.4 and type(holder[key]) is int:
            holder[key] += rng.choice([-1, 1])
        else:
            holder[key] = copy.deepcopy(rng.choice(VALUES))
    return tree


def spoilt_bytes(content, rng):
    content = bytearray(content)
    # A zip's headers are at its two ends.
    near = rng.choice([len(content), 60, -300])
    place = rng.randrange(abs(near)) % len(content)
    place = len(content) - 1 - place if near < 0 else place
    new = rng.choice([b"", b"\xff" * 4, b"\0" * 4, rng.randbytes(1), rng.randbytes(2)])
    content[place : place + rng.choice([len(new), len(new), 1, 50])] = new
    return bytes(content)


def spoilt_csv(content, rng):
    if rng.random() < 0.3:
        return spoilt_bytes(content, rng)
    rows = [line.split(",") for line in content.decode().splitlines()]
    row, other = rng.choice(rows), rng.choice(rows)
    place, action = rng.randrange(len(row)), rng.random()
    if action < 0.1:
        rows.remove(row)
    elif action < 0.2:
        rows.insert(rng.randrange(len(rows)), other)
    elif action < 0.6:
        row[place], other[place] = other[place], row[place]
    else:
        row[place] = rng.choice([*CELLS, row[place] + "1", row[place][:-1]])
    return "".join(",".join(row) + "\n" for row in rows).encode()


def opened(reader, frame, record, content, rng, folder):
    if reader == "from_record":
        frame = pd.read_csv(io.StringIO(frame.to_csv(index=False)))
        return mt.Design.from_record(frame, spoilt_json(record, rng))
    if reader == "zip":
        content = spoilt_bytes(content, rng)
    else:
        name = "frame.csv" if reader == "csv" else f"{reader}.json"
        member = zipfile.ZipFile(io.BytesIO(content)).read(name)
        if reader == "csv" or rng.random() < 0.05:
            member = (spoilt_csv if reader == "csv" else spoilt_bytes)(member, rng)
        else:
            member = json.dumps(spoilt_json(json.loads(member), rng)).encode()
        content = repacked(content, {name: member})
    (folder / "spoilt.zip").write_bytes(content)
    return mt.load_design(folder / "spoilt.zip")


def run_case(reader, seed, designs, folder):
    """Return "refused" or "opened". Any other outcome raises."""
    rng = random.Random(f"{reader} {seed}")
    rows, frame, record, content = rng.choice(designs)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            design = opened(reader, frame, record, content, rng, folder)
        except mt.MtdesignError:
            design = None
        if design is not None and reader in ("zip", "details", "csv") and not seen:
            texts = (f.to_csv(index=False) for f in (design.frame, frame))
            assert next(texts) == next(texts), "other data opened without a word"
        endline = rows.assign(outcome=np.arange(len(rows)) % 7)[["id", "x", "outcome"]]
        calls = [
            lambda: (repr(design), repr(design.blocking), design._repr_html_()),
            lambda: design.balance(),
            lambda: design.save(folder / "again.zip", overwrite=True),
            lambda: design.model("outcome", endline).fit(),
            lambda: repr(design.verify(rows, progress=False)),
            lambda: design.extend(baseline(8, 200), rng=3, progress=False),
        ]
        for call in calls if design is not None else ():
            try:
                call()
            except mt.MtdesignError:
                continue
    assert vars(sys).pop(FLAG, None) is None, "a formula from the file ran"
    return "refused" if design is None else "opened"


def cap_memory(extra):
    """Let this process take only so many more bytes. Needs Linux."""
    import resource

    pages = int(Path("/proc/self/statm").read_text().split()[0])
    limit = pages * resource.getpagesize() + extra
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def main(n_cases=4000, first=0):
    import signal

    def too_slow(*_):
        # Not an Exception, which the code under test might report as its own error.
        raise KeyboardInterrupt(f"over {SECONDS_A_CASE} seconds")

    warnings.simplefilter("ignore")
    designs = honest_designs()
    cap_memory(MEMORY_CAP)
    signal.signal(signal.SIGALRM, too_slow)
    print("| reader | opened | refused | faults | slowest, s |\n|---|---|---|---|---|")
    faults = {}
    with tempfile.TemporaryDirectory() as folder:
        for reader in READERS:
            tally, slowest = Counter(), 0.0
            for seed in range(first, first + n_cases):
                start = time.perf_counter()
                signal.alarm(SECONDS_A_CASE)
                try:
                    tally[run_case(reader, seed, designs, Path(folder))] += 1
                except (Exception, KeyboardInterrupt) as error:
                    if isinstance(error, KeyboardInterrupt) and not error.args:
                        raise
                    tally["faults"] += 1
                    frames = traceback.extract_tb(error.__traceback__)
                    own = [f for f in frames if "site-packages" not in f.filename][-1]
                    where = f"{Path(own.filename).name}:{own.lineno}"
                    faults.setdefault(where, f"{reader} {seed}: {error!r:.200}")
                signal.alarm(0)
                slowest = max(slowest, time.perf_counter() - start)
            counts = " | ".join(
                f"{tally[k]:,}" for k in ("opened", "refused", "faults")
            )
            print(f"| {reader} | {counts} | {slowest:.2f} |", flush=True)
    for where, fault in faults.items():
        print(where, fault)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
