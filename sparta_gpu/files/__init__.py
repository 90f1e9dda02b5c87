"""Reading laboratory files, and writing estimates and results."""
