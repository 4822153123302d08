"""Starting agents on one host or several, and finding out what keeps hosts apart."""
