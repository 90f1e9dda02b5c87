"""The arithmetic under sparta_gpu. Internal: nothing here is a public interface."""
