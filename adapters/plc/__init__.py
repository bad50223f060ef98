"""For the PLC programmer: the handover as code, the tags as a NodeSet, and an acceptance test."""
