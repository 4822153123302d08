"""Which agents are members of the job: always the same, or those that are alive."""
