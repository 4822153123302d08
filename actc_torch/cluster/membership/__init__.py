"""Which agents are members of the job, now and after a failure."""
