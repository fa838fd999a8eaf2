"""Run the benchmarks. Every speed target is a ratio to a peer in the same run, so keep the machine otherwise idle."""

import argparse
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

import fast_paths
import floors
import in_memory
import nightly
import out_of_memory
import study
import subgroups
import wide

BENCHMARKS = {
    "fit": in_memory.fit,
    "rebalance": in_memory.rebalance,
    "small": in_memory.small,
    "bootstrap": in_memory.bootstrap,
    "groups": in_memory.groups,
    "matching": in_memory.matching,
    "survival": in_memory.survival,
    "competing": study.competing,
    "study": study.study,
    "subgroups": subgroups.subgroups,
    "subgroup_options": subgroups.subgroup_options,
    "clustered_subgroups": subgroups.clustered_subgroups,
    "flags": wide.flags,
    "wide_table": wide.wide_table,
    "scoring": wide.scoring,
    "score": nightly.score,
    "large": out_of_memory.large,
    "streaming": out_of_memory.streaming,
    "partitions": out_of_memory.partitions,
    "dask": out_of_memory.dask,
    "floors": floors.floors,
    "fast_paths": fast_paths.fast_paths,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default, all")
    parser.add_argument("--rhc", type=Path, help="the public RHC file; by default, a simulation of the same shape")
    parser.add_argument("--millions", type=int, default=5, help="the rows to stream, in millions")
    parser.add_argument("--score-millions", type=int, default=10, help="the rows for psw score, in millions")
    parser.add_argument("--score-rounds", type=int, default=3, help="how often psw score and its peer take turns")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    packages = ", ".join(f"{name} {version(name)}" for name in ("polars", "numpy", "scipy", "scikit-learn"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
    for name in options.names or BENCHMARKS:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}")
        BENCHMARKS[name](options)
