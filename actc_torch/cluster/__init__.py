"""The agents as a group: who is present, who has failed, and their collective operations."""
