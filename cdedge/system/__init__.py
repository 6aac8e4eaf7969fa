"""What cdedge needs of the machine: safe files, text files and optional packages."""
