# Importing these registers a device for the whole process.
collect_ignore = ["emulated.py", "on_the_device.py"]
