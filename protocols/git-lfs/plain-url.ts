/** One that can be sent as it is spelled. Escaping it could break its signature. */
export const PLAIN_URL = /^https?:\/\/[\x21-\x7e]+$/;
