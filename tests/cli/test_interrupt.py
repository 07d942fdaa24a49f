import subprocess
import sys

FREEING = """
import signal, time
from distindex.cli import app

class Interrupted:
    def __del__(self):
        raise KeyboardInterrupt

@app.app.command()
def wait():
    Interrupted()
    for _ in range(1000):
        time.sleep(0.01)

signal.signal(signal.SIGINT, signal.default_int_handler)
app.main()
"""


def test_a_ctrl_c_that_comes_while_an_object_is_freed_still_stops_the_command():
    done = subprocess.run([sys.executable, "-c", FREEING, "wait"], capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (130, False)
