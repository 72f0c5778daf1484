"""The commands. Each module has `main(argv) -> int`, and is imported only when it is asked for."""
