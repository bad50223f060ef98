"""Questions that a modeller asks offline. The daemon imports none of this."""
