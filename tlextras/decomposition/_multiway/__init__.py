"""What the CP and the Tucker model share."""
