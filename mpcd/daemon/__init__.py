"""The process's life: the site's lock, timers and systemd."""
