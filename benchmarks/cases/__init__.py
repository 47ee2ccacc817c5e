"""One module for each group of cases. A function marked with `@case` in any of them is found."""
