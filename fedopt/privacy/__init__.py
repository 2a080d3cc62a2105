"""What a party does to its values before they leave: noise, masks and the ledger."""
