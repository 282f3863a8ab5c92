"""What a key is: its columns, the kinds of value that they hold, and its form in a filter."""
