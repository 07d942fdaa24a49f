"""The build task, which writes one bundle."""
