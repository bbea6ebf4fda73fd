"""Plants or games × attacks × defences × seeds."""
