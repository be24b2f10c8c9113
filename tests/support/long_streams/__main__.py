"""Compute the cases' exact answers, and store them in answers.json."""

import argparse
import json
import time
from dataclasses import asdict

from tests.support.long_streams import ANSWERS, CASES, exact_posterior


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}")
    parser.add_argument("--length", choices=["short", "long"])
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}; there are {', '.join(CASES)}")
    answers = json.loads(ANSWERS.read_text()) if ANSWERS.exists() else {}
    for name in options.names or CASES:
        for length in [options.length] if options.length else ["short", "long"]:
            case, began = CASES[name], time.process_time()
            columns = case.simulate(getattr(case, length))
            answer = exact_posterior(case, columns)
            answers.setdefault(name, {})[length] = {
                # One quick number that changes whenever the readings or the filter do.
                "loglik_at_truth": float(case.loglik(columns, **case.truth)),
                "answer": asdict(answer),
            }
            lines = [f'"{key}": {json.dumps(answers[key])}' for key in CASES if key in answers]
            ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
            print(f"{name}, {length}: {time.process_time() - began:.1f} s, {answer.error}")


if __name__ == "__main__":
    main()
