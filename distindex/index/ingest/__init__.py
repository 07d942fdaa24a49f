"""From a source to a version: plan the tasks, write their bundles, and commit."""
