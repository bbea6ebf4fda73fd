"""The wire: OPC UA to the plant, Modbus to the PLC. Not a public interface."""
