"""One job: the device function and the server loop that every engine shares."""
