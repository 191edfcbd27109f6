"""Reading a distance matrix beside pandas, and distances beside scipy's pdist.

    python benchmarks/files_and_distances.py [--quick]

All data are simulated. Each time is the best of --repeats runs, taken in turn with the
peer's, and every result is checked against the peer's.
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


def best_times(functions, repeats):
    times, results = np.full(len(functions), np.inf), [None] * len(functions)
    for _ in range(repeats):
        for k, function in enumerate(functions):
            start = time.perf_counter()
            results[k] = function()
            times[k] = min(times[k], time.perf_counter() - start)
    return times, results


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
    print(f"\nread_distance_matrix, {n:,} samples")
    print(f"{'form':20}{'MB':>6}{'pandas s':>10}{'ours s':>8}{'speed-up':>10}")
    with tempfile.TemporaryDirectory() as folder:
        for form, path, options in write_files(Path(folder), square):
            peer = partial(pd.read_csv, path, sep="\t", **options)
            ours = partial(read_distance_matrix, path)
            (theirs, mine), (_, result) = best_times([peer, ours], repeats)
            ids = [f"S{k}" for k in range(n)]
            assert abs(result.to_frame().loc[ids, ids] - square).max(axis=None) < 1e-6
            size = path.stat().st_size / 1e6
            print(f"{form:20}{size:6.0f}{theirs:10.2f}{mine:8.2f}{theirs / mine:10.1f}")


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
    print(f"\npairwise_distances, {n:,} samples by {width:,} taxa, in a dense array")
    print(f"{'metric':18} nonzero  pdist s  1 thread    all    error")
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
            functions = partial(with_pdist, table, metric), partial(run, n_jobs=1), run
            (peer, one, every), (expected, _, result) = best_times(functions, repeats)
            error = abs(result.condensed / expected - 1).max()
            assert error < 1e-10
            print(
                f"{metric:18}{share:8.0%}{peer:9.2f}{peer / one:9.1f}x"
                f"{peer / every:6.1f}x{error:9.0e}"
            )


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
