"""Shows results: the table in the terminal, the HTML report, and figures and tables for a paper."""
