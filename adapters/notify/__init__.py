"""Mail, webhooks, chat and paging."""
