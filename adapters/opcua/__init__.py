"""The plant over OPC UA."""

import logging

# asyncua logs a traceback for each fault that it also raises, and mpcd reports those itself.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
