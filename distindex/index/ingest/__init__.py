"""Turn a source into a committed version of an index.

A *bundle* is what one build task writes: a folder of immutable objects that holds one or more shards. An
*input* is the smallest piece of a source that a task can read. Each bundle records the digests of its inputs,
so a refresh keeps the bundles whose inputs are unchanged and builds only the rest.

To follow a build, read `building`, `committing` and `bundles`, in that order.
"""
