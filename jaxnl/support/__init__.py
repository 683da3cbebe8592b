"""Result codes, array helpers, loops and progress."""
