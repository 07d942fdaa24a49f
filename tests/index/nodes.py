"""Several nodes in this process, each with a worker of its own."""

from distindex.engine import Node


class Nodes:
    """A pool and its group of workers. `calls` has the function of each call so far."""

    in_process = True

    def __init__(self, factory, count):
        self.nodes = tuple(Node(name, 2) for name in range(count))
        self.calls = []
        self._workers = [factory(node.cores) for node in self.nodes]

    def group(self, most):
        return self

    def share(self, value):
        return value

    def run(self, calls):
        self.calls += [call.arguments[0].__name__ for call in calls]
        return [getattr(self._workers[call.worker], call.method)(*call.arguments) for call in calls]

    def close(self):
        self._workers.clear()
