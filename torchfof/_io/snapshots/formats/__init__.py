"""One reader per snapshot format. Each returns Contents, and reads no particle yet."""
