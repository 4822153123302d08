"""The private parts of ACTCCommunicator."""
