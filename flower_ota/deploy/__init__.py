"""The keys and the gateway that secure a deployment, whose nodes may be on other machines."""
