"""What is kept on disk: the historian's database and the saved state. Not a public interface."""
