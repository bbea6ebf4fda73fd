"""The plant and the PLC on the wire."""
