"""The forward problem: each electrode's response to a current in the limb."""
