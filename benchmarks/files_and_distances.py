"""Reading a distance matrix beside pandas, and distances beside scipy's pdist.

    python benchmarks/files_and_distances.py [--quick]

All data are simulated. Each time is the best of --repeats runs, taken in turn with the
peer's, and every result is checked. CPU time sums over threads, so it shows what one
core would give, and it holds up on a busy machine.
"""

import argparse
import gzip
import os
import platform
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy
from scipy.spatial.distance import pdist, squareform

from statsmodels_frm import pairwise_distances, read_distance_matrix


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def compare(label, peer, ours, repeats):
    """Print the peer's time and our speed-up by both clocks; return both results."""
    times, results = np.full((2, 2), np.inf), [None, None]
    for _ in range(repeats):
        for k, function in enumerate([peer, ours]):
            start = clocks()
            results[k] = function()
            times[k] = np.minimum(times[k], clocks() - start)
    elapsed, cpu = times[0] / times[1]
    print(f"{label:32}{times[0, 1]:12.2f}{cpu:13.2f}x{elapsed:17.2f}x", flush=True)
    return results


def heading(title):
    print(f"\n{title}\n{'':32}  peer CPU s  CPU speed-up  elapsed speed-up")


def write_files(folder, square):
    """Yields each form's name, its path, and pandas' options for it."""
    ids = [f"S{k}" for k in range(len(square))]
    labelled = folder / "matrix.tsv"
    with labelled.open("w") as file:
        print("", *ids, sep="\t", file=file)
        for name, row in zip(ids, square, strict=True):
            print(name, "\t".join(map(repr, row.tolist())), sep="\t", file=file)
    yield "labelled TSV", labelled, {"index_col": 0}

    packed = folder / "matrix.tsv.gz"
    with labelled.open("rb") as file, gzip.open(packed, "wb", compresslevel=1) as out:
        shutil.copyfileobj(file, out)
    yield "labelled TSV, gzip", packed, {"index_col": 0}

    columns = folder / "columns.dist"
    with columns.open("w") as file:
        for i, row in enumerate(square):
            pairs = zip(ids, row[:i].tolist(), strict=False)
            file.writelines(f"{ids[i]}\t{name}\t{v:.6f}\n" for name, v in pairs)
    yield "mothur columns", columns, {"header": None}


def reading(n, repeats):
    condensed = np.random.default_rng(0).uniform(0.1, 1, n * (n - 1) // 2)
    square = squareform(condensed)
    heading(f"read_distance_matrix beside pandas.read_csv, {n:,} samples")
    ids = [f"S{k}" for k in range(n)]
    with tempfile.TemporaryDirectory() as folder:
        for form, path, options in write_files(Path(folder), square):
            label = f"{form}, {path.stat().st_size / 1e6:.0f} MB"
            peer = partial(pd.read_csv, path, sep="\t", **options)
            _, result = compare(
                label, peer, partial(read_distance_matrix, path), repeats
            )
            assert abs(result.to_frame().loc[ids, ids].to_numpy() - square).max() < 1e-6


def with_pdist(table, metric):
    if metric == "aitchison":
        logs = np.log(table + 1)
        return pdist(logs - logs.mean(axis=1, keepdims=True))
    if metric == "robust_aitchison":
        logs = np.log(np.where(table > 0, table, np.nan))
        return pdist(np.nan_to_num(logs - np.nanmean(logs, axis=1, keepdims=True)))
    if metric == "hellinger":
        return pdist(np.sqrt(table / table.sum(axis=1, keepdims=True)))
    return pdist(table > 0 if metric == "jaccard" else table, metric)


def distances(n, width, repeats):
    heading(f"pairwise_distances beside pdist, {n:,} samples by {width:,} taxa")
    rng = np.random.default_rng(0)
    ours = ["aitchison", "robust_aitchison", "hellinger", "jaccard", "braycurtis"]
    for share, metrics in (0.1, [*ours, "canberra"]), (1, ["aitchison", "braycurtis"]):
        table = np.ceil(rng.lognormal(2, 1.5, (n, width)))
        table *= rng.random((n, width)) < share
        for metric in metrics:
            pseudocount = 1 if metric == "aitchison" else None
            run = partial(
                pairwise_distances, table, metric, pseudocount, progress=False
            )
            label, peer = (
                f"{metric}, {share:.0%} nonzero",
                partial(with_pdist, table, metric),
            )
            expected, result = compare(label, peer, run, repeats)
            np.testing.assert_allclose(result.condensed, expected, rtol=1e-11)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a fifth of the samples")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, pandas {pd.__version__}, "
        f"scipy {scipy.__version__}"
    )
    scale = 5 if arguments.quick else 1
    reading(5000 // scale, arguments.repeats)
    distances(1000 // scale, 12_000, arguments.repeats)
