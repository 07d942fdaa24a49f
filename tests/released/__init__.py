"""What a release stored opens, answers correctly and carries on, through the public interface alone."""
