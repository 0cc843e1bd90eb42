"""Run all that needs a CUDA GPU, in under eight minutes and with no download.

    python benchmarks/gpu.py [--only checks default paper training] [-k EXPRESSION] [--rehearse]

"checks" is tests/on_a_gpu.py, and the others are the timings of gpu_speed.py. Each part has its own
process and deadline, so one that fails or hangs does not hide the others.
"""

import argparse
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
# In seconds. A part may also use what those before it have left.
PARTS = {"checks": 190, "default": 95, "paper": 70, "training": 110}
WORKERS, LONGEST_CHECK, GRACE = 8, 120, 8


def command_of(part: str, args: argparse.Namespace) -> list[str]:
    if part != "checks":
        model = args.model and str(Path(args.model).resolve())
        return [sys.executable, str(ROOT / "benchmarks/gpu_speed.py"), part, model]
    workers = 1 if args.rehearse else min(WORKERS, os.cpu_count() or 1)
    words = [sys.executable, "-m", "pytest", str(ROOT / "tests/on_a_gpu.py"), "-k", args.k]
    words += ["-q", "-ra", "--tb=short", f"-n{workers}", "--dist=worksteal"]
    return [*words, f"-ofaulthandler_timeout={LONGEST_CHECK}", "-ofaulthandler_exit_on_timeout=1"]


def outcome(command: list[str], seconds: float | None) -> str:
    with subprocess.Popen(command) as process:
        try:
            return "FAILED" if process.wait(seconds) else "passed"
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGINT)  # so that it says where it was, and what has failed
            time.sleep(GRACE)
            process.kill()
            return "OUT OF TIME"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument("--model", default="", help='a folder, for the timings of "default"')
    parser.add_argument("-k", default="", help="the checks to run, as for pytest")
    parser.add_argument(
        "--rehearse", action="store_true", help="on the simulated device, timing only tiny models"
    )
    args = parser.parse_args()
    if not (args.rehearse or torch.cuda.is_available()):
        print("Skipped: there is no CUDA GPU.")
        return 0
    os.environ["SCENARIO_DEVICE"] = "sim" if args.rehearse else "cuda"
    os.environ.update(HF_HUB_OFFLINE="1", PYTHONUNBUFFERED="1")
    os.environ.pop("MELODY_CUDA_GRAPHS", None)  # the timings are with them and without

    deadline, outcomes = time.monotonic(), {}
    for part in args.only:
        started, deadline = time.monotonic(), deadline + PARTS[part]
        result = outcome(command_of(part, args), None if args.rehearse else deadline - started)
        outcomes[part] = result, time.monotonic() - started
    for part, (result, seconds) in outcomes.items():
        print(f"{part}: {result}, after {seconds:.0f} s")
    return int(any(result != "passed" for result, _ in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
