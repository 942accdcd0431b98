"""What every folder shares, one of each: arguments, files, messages, warnings, progress and memory."""
