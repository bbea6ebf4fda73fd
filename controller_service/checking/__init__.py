"""`controller-service check`: reads every tag, writes nothing, and says what is likely wrong."""
