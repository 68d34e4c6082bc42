/** What can be told from a JSON Web Token without verifying it. */
import { type Json, parseJson } from "./json.js"

const partOf = (token: string, index: number): Json | undefined =>
  parseJson(Buffer.from(token.split(".")[index] ?? "", "base64url"))

export const isJwt = (secret: string): boolean => secret.includes(".") && partOf(secret, 0)?.alg !== undefined

export const claimsOf = (token: string): Json | undefined => partOf(token, 1)
