"""PDFO needs NumPy 1, so it runs in a Python of its own and asks this process for each value.

The two sides exchange lines of JSON. Run as a script, this file is PDFO's side.
"""

import json
import subprocess
import sys


class RemotePdfo:
    def __init__(self):
        self.python = self._process = None

    def minimize(self, fun, x0, bounds, options):
        """Returns whether PDFO claims success."""
        if self.python is None:
            sys.exit("PDFO's runs are not in the cache. Give --pdfo-python.")
        if self._process is None:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self._process = subprocess.Popen([self.python, "-W", "ignore", __file__], **pipes)
        message = [x0.tolist(), bounds, options]
        while True:
            print(json.dumps(message), file=self._process.stdin, flush=True)
            reply = json.loads(self._process.stdout.readline())
            if isinstance(reply, bool):
                return reply
            message = float(fun(reply))


def serve():
    import pdfo
    from scipy.optimize import Bounds

    def fun(x):
        print(json.dumps(x.tolist()), flush=True)
        return json.loads(sys.stdin.readline())

    while line := sys.stdin.readline():
        x0, bounds, options = json.loads(line)
        box = Bounds(*zip(*bounds, strict=True)) if bounds else None
        method = "bobyqa" if bounds else "newuoa"
        result = pdfo.pdfo(fun, x0, method=method, bounds=box, options=options)
        print(json.dumps(bool(result.success)), flush=True)


if __name__ == "__main__":
    serve()
