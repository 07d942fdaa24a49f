"""Windows of long signals, searched with no tree."""
