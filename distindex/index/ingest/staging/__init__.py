"""What comes before the build tasks: cutting files cheaply, shuffling readings, and setting them down."""
